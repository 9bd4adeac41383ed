"""Problem files and data files become a Problem."""
