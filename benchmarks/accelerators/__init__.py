"""Compile for an A100 and for a TPU v5e without either, and read what the compilers made."""
