import shutil
import sys

import pytest

from spark_cluster import CLUSTER, CONFIG, CONNECT_PORT, LOOPBACK, SHORT_LIVED
from support import unavailable


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    if not shutil.which("java"):
        unavailable("Java is not installed")
    from pyspark.find_spark_home import _find_spark_home
    from pyspark.sql import SparkSession

    folder = tmp_path_factory.mktemp("spark")
    with pytest.MonkeyPatch.context() as patch:
        environment = {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable, "SPARK_SCALA_VERSION": "2.13"}
        for name, value in (environment | {"SPARK_HOME": _find_spark_home()}).items():
            patch.setenv(name, value)
        connect = {
            "spark.plugins": "org.apache.spark.sql.connect.SparkConnectPlugin",
            "spark.connect.grpc.binding.address": "127.0.0.1",
            "spark.connect.grpc.binding.port": CONNECT_PORT,
            "spark.sql.warehouse.dir": str(folder),
            "spark.driver.memory": "2g",
            "spark.locality.wait": 0,
        }
        settings = LOOPBACK | CONFIG | SHORT_LIVED | connect
        session = SparkSession.builder.master(CLUSTER).config(map=settings).getOrCreate()
        session.sparkContext.setLogLevel("OFF")
        yield session
        session.stop()
