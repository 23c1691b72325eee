"""Conditioning on the data block by block, and prediction from the cached factors."""
