# frozen_string_literal: true

module Fenceline
  # The sidecars' maps, which can be read only if the optional extension is installed.
  module SharedMemory
    MAX_MAPS = 64
    LOCK = Mutex.new
    @maps = {}

    begin
      require "fenceline/map"
    rescue LoadError
      @maps = nil
    end

    # Nil if every read must use the socket.
    def self.map(socket)
      @maps && LOCK.synchronize { @maps[socket] || (@maps[socket] = Map.new(socket) if @maps.size < MAX_MAPS) }
    end
  end
end
