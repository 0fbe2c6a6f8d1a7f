"""Runs the query cache's tests for the database and driver of the environment, or those that the arguments name."""

import sys
import unittest

import world

names = ["reads", "writes", "links.AnyDatabase", "links.Postgres" if world.IS_POSTGRES else "links.MySql", "values"]
result = unittest.TextTestRunner().run(unittest.defaultTestLoader.loadTestsFromNames(sys.argv[1:] or names))
if result.wasSuccessful():
    print("passed")
