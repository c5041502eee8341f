"""Builds, caches and runs generated controllers. Imports neither the compiler nor CasADi."""
