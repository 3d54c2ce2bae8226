"""What the fork server imports, so that a worker starts with every library loaded. Nothing else may import this."""

from importlib import import_module

from liftsift.cli import prepare_process

prepare_process()
import_module("liftsift.cli.commands.run_folder")
import_module("great_expectations")
