# frozen_string_literal: true

# Redmine's config/application.rb reads this file.
config.fenceline.queries = true if ENV["CACHE"] == "fenceline"
