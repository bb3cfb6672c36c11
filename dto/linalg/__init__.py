"""Basic numerics, each once. They know no grid."""
