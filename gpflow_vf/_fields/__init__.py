"""Whole fields: modes, the link from one mesh to the next, and the model made of both."""
