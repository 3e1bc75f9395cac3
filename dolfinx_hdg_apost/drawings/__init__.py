"""Gmsh's models and CAD files, with their groups and their exact geometry."""

from ._model import Groups, Model, Parts, parts_of, read_model
