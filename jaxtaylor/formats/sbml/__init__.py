"""SBML models, from their files to equations and events."""

# Stored solutions name the class here.
from jaxtaylor.formats.sbml.model import ModelSolution

__all__ = ["ModelSolution"]
