// A steel pipe that is lagged with mineral wool. `gmsh -2 pipe.geo` makes pipe.msh.
SetFactory("OpenCASCADE");
Circle(1) = {0, 0, 0, 0.050};
Circle(2) = {0, 0, 0, 0.055};
Circle(3) = {0, 0, 0, 0.100};
Curve Loop(1) = {2};
Curve Loop(2) = {1};
Plane Surface(1) = {1, 2};
Curve Loop(11) = {3};
Curve Loop(12) = {2};
Plane Surface(2) = {11, 12};

Physical Curve("bore") = {1};
Physical Curve("joint") = {2};
Physical Curve("air") = {3};
Physical Surface("steel") = {1};
Physical Surface("wool") = {2};
Mesh.MeshSizeMax = 0.015;
