"""The tables of an experiment file. Those of a method or a driver lie beside its code."""
