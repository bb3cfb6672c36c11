"""Boxes, discs and meshes. They know no problem and no grid."""
