SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 0.08, 0.04};
Rectangle(2) = {0.01, 0.01, 0, 0.02, 0.02};
BooleanFragments{ Surface{1, 2}; Delete; }{}
Physical Surface("chip") = {2};
Physical Surface("board") = {3};
Physical Curve("cooler") = Curve In BoundingBox{0.079, -1, -1, 0.081, 1, 1};
Mesh.MeshSizeMax = 0.005;
