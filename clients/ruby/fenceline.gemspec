# frozen_string_literal: true

Gem::Specification.new do |spec|
  spec.name = "fenceline"
  spec.version = "0.1.0"
  spec.summary = "Reads through a Fenceline sidecar, and a cache store for Rails"
  spec.authors = ["The Fenceline project"]
  spec.files = Dir.glob("lib/**/*.rb", base: __dir__)
  spec.required_ruby_version = ">= 3.0"
  spec.add_dependency "redis", ">= 4.6", "< 6"
  spec.metadata["rubygems_mfa_required"] = "true"
end
