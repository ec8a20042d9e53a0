"""Flows in two space dimensions: their description, their mesh, and the flight through it."""
