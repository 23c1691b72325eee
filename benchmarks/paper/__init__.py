"""The experiments of Zaytsev and Burnaev (arXiv:1707.03916), section 6.

Each experiment is a module with `runs(quick)`, which lists its work, and `report(results, images)`,
which draws its plots and returns its tables.
"""
