"""Wasserstein and mean-field-control barycenters with FEniCSx."""
