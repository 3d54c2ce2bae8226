"""Starts Spark's Python workers from the installed PySpark, which shortens each of the tests' many tiny tasks."""

import runpy
import sys

if __name__ == "__main__":
    # Spark puts its own zipped copy of PySpark first on the path, and each worker would have to compile that copy.
    sys.path[:] = [entry for entry in sys.path if not entry.endswith(("pyspark.zip", "-src.zip"))]
    runpy.run_module("pyspark.daemon", run_name="__main__")
