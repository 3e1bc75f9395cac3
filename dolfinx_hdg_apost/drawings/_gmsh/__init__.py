"""All that needs Gmsh. It imports nothing of the package, so that it can run as a program."""

from ._content import Content, Entity, Spline, content_of
