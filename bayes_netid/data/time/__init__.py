"""A table's time: finding it, parsing it, and laying it on a grid."""
