# frozen_string_literal: true

# Writes a Makefile that builds the extension with Cargo.

require "rbconfig"
require "shellwords"

# Only Linux has the map. Elsewhere the gem installs empty, so that one Gemfile serves every system.
unless RUBY_PLATFORM.include?("linux")
  File.write("Makefile", "all install clean:\n")
  exit
end

cargo = ENV.fetch("CARGO", "cargo")
unless system(cargo, "--version", out: File::NULL)
  abort "fenceline-map is written in Rust, and #{cargo} did not run. Install Rust 1.89 or later, or leave this gem out."
end

def quoted(word) = word.shellescape.gsub("$", "$$")

# A shared library cannot link musl statically, which is Rust's default there.
flags = RUBY_PLATFORM.include?("musl") ? 'RUSTFLAGS="$$RUSTFLAGS -C target-feature=-crt-static"' : ""

File.write("Makefile", <<~MAKE)
  sitearchdir = #{RbConfig::CONFIG.fetch("sitearchdir")}

  all:
  \t#{flags} RUBY=#{quoted(RbConfig.ruby)} #{quoted(cargo)} build --locked --release --target-dir target

  install:
  \tmkdir -p "$(sitearchdir)/fenceline"
  \tcp target/release/libfenceline_map_ruby.so "$(sitearchdir)/fenceline/map.so"
  \trm -rf target

  clean:
  \trm -rf target
MAKE
