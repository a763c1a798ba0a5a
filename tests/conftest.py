import os

# Before matplotlib is imported, so that no test or example opens a window.
os.environ["MPLBACKEND"] = "Agg"
