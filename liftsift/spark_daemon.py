"""Starts the Python workers of a Spark on this machine. It is apart from `engine`, since it must load nothing else."""

import runpy
import sys

if __name__ == "__main__":
    # Spark puts its own zipped copy of PySpark first, which each worker would have to compile.
    sys.path[:] = [each for each in sys.path if not each.endswith(("pyspark.zip", "-src.zip"))]
    runpy.run_module("pyspark.daemon", run_name="__main__")
