// The source of pipe.msh, a ball in a pipe: gmsh -3 pipe.geo
SetFactory("OpenCASCADE");
Cylinder(1) = {0, 0, 0, 2, 0, 0, 0.5};
Sphere(2) = {0.7, 0, 0, 0.2};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
Physical Volume("fluid") = {3};
Mesh.MeshSizeMax = 0.12;
Mesh.MeshSizeFromCurvature = 16;
