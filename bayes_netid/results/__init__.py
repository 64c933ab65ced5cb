"""What a fit gives: estimates, their uncertainty, validation, comparison and storage."""
