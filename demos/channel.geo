// The source of channel.msh: gmsh -2 -order 2 channel.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 4, 1};
Disk(2) = {1.7, 0.45, 0, 0.2};
Rectangle(3) = {0.4, 0.15, 0, 0.5, 0.7};
Rectangle(4) = {2.8, 0.3, 0, 0.8, 0.4};
BooleanDifference(5) = {Surface{1}; Delete;}{Surface{2}; Delete;};
BooleanFragments{Surface{5}; Delete;}{Surface{3, 4}; Delete;}

Physical Surface("fluid", 1) = {5};
Physical Surface("heater", 2) = {3};
Physical Surface("sensor", 3) = {4};
Physical Curve("inlet", 1) = Curve In BoundingBox{-0.1, -0.1, -1, 0.1, 1.1, 1};
Physical Curve("outlet", 2) = Curve In BoundingBox{3.9, -0.1, -1, 4.1, 1.1, 1};
Physical Curve("walls", 3) = Curve In BoundingBox{-0.1, -0.1, -1, 4.1, 0.1, 1};
Physical Curve("walls", 3) += Curve In BoundingBox{-0.1, 0.9, -1, 4.1, 1.1, 1};
Physical Curve("obstacle", 4) = Curve In BoundingBox{1.4, 0.1, -1, 2, 0.8, 1};

Mesh.MeshSizeMax = 0.09;
Mesh.MeshSizeFromCurvature = 36;
