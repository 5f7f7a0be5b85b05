"""What leaves the program: files for other programs, figures and pages."""
