"""Readers that turn survey files into a Network, with one module for each format."""
