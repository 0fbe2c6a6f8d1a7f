# frozen_string_literal: true

Rails.application.config.fenceline.queries = true
Rails.application.config.fenceline.exclude_tables = ["audits_#{RUN}"]
