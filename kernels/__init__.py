"""Compiled solvers: arrays in, arrays out. `arrays` states the calling convention."""
