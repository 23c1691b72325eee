"""What users bring, checked and encoded once: only this folder knows frames, names and units."""
