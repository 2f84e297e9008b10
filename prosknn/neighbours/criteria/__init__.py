"""The paper's three stopping criteria, one to a file."""
