"""Loads the libraries that workers need. Only the fork server imports this module."""

import gc
from importlib import import_module

from liftsift.cli import prepare_process

prepare_process()
import_module("liftsift.cli.commands.run_folder")
import_module("great_expectations")
# A worker's garbage collector then skips these objects, whose memory it would have to copy in order to scan it.
gc.freeze()
