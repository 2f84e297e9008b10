"""The saved directory, its migrations, and writes that happen whole or not at all."""
