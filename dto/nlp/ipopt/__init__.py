"""IPOPT, as a method and as a plugin for Pyomo."""
