"""What may be wrong with a fit: the checks, and the findings that they make."""
