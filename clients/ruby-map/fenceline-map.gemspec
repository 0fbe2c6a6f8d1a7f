# frozen_string_literal: true

Gem::Specification.new do |spec|
  spec.name = "fenceline-map"
  spec.version = "0.1.0"
  spec.summary = "Lets the gem fenceline read its sidecar's shared memory"
  spec.authors = ["The Fenceline project"]
  # ext/reader/src is a link to the sidecar's own reader, whose files the gem gets.
  spec.files = Dir.glob("ext/{extconf.rb,Cargo.lock,{,reader/}{Cargo.toml,src/**/*.rs}}", base: __dir__)
  spec.extensions = ["ext/extconf.rb"]
  spec.required_ruby_version = ">= 3.1"
  spec.requirements = ["Rust 1.89 or later", "libclang"]
  spec.metadata["rubygems_mfa_required"] = "true"
end
