"""Files and frames become one validated record."""
