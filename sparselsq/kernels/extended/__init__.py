"""Factorizations beyond double precision: in double-double, and exactly modulo a prime."""
