"""Runs the query cache's tests for the database and driver of the environment, or those that the arguments name."""

import sys
import unittest

from world import HAS_MAP, IS_POSTGRES

names = ["reads", "writes", "links.AnyDatabase", "links.Postgres" if IS_POSTGRES else "links.MySql", "values.Values"]
if HAS_MAP:
    # These are slow, or copy the database while it is watched, so they run once and last.
    names += ["values.Thousands", "links.OtherDatabases"] if IS_POSTGRES else ["links.OtherDatabases", "links.Use"]
result = unittest.TextTestRunner().run(unittest.defaultTestLoader.loadTestsFromNames(sys.argv[1:] or names))
if result.wasSuccessful():
    print("passed")
