# frozen_string_literal: true

# Reads the map of the sidecar at the argument's socket, as extensions.rs asks. Each line of input gets one of output.

require "fenceline/map"

def new_map = Fenceline::Map.new(ARGV.fetch(0))

def get(key, database)
  value, age_ms, receipt = @shared.get(key, Integer(database))
  return "nil" unless value
  raise "#{value.inspect} is not binary" unless value.encoding == Encoding::BINARY

  "#{value.unpack1("H*")} #{age_ms} #{receipt || "-"}"
end

# How many maps, files of maps and sockets this process has.
def count_held
  links = Dir.glob("/proc/self/fd/*").select { File.symlink?(_1) }.map { File.readlink(_1) }
  (File.readlines("/proc/self/maps") + links).grep(/memfd:fenceline-map|\Asocket:/).size
end

AT_START = count_held

def held = count_held - AT_START

# The child answers until its `exit`.
def fork = (child = Process.fork) ? "parent #{Process.wait2(child).last.to_i}" : "child"

def daemon = Process.daemon(true, true) && "child"

def hits?(key)
  60_000.times.any? { @shared.get(key, 0) || (sleep(0.001) && false) }
end

# Forks while other threads read, attach and detach. Counts the children that inherit nothing, and then hit.
def storm(key, forks)
  churn = lambda do
    maps = Array.new(4) { new_map }
    ([@shared, *maps] * 20).each { _1.get(key, 0) }
    sleep 0.001
    maps.each(&:detach)
  end
  threads = Array.new(2) { Thread.new { loop(&churn) } }
  Integer(forks).times.count { Process.wait2(Process.fork { exit!(held.zero? && hits?(key)) }).last.success? }
ensure
  threads.each(&:kill).each(&:join)
end

# The former object was made in a thread that has ended, so no stack still refers to it.
def drop
  Thread.new { (@shared = new_map) && nil }.join
  GC.start
  "dropped"
end

def detach = @shared.detach || "detached"

drop
$stdout.sync = true
# Each command has a thread of its own too, except those that fork or exit.
$stdin.each_line do |line|
  puts(line.start_with?("get", "detach") ? Thread.new { send(*line.split) }.value : send(*line.split))
end
