"""SBML Levels 2 and 3, through python-libsbml. A file is only read: never run, and never followed to another."""
