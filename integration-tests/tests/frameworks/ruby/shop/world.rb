# frozen_string_literal: true

require "pg"
require "redis"

# What lies around the application: a writer in SQL, and both pods' sidecars. Rails sees none of it.
module World
  SOCKETS = ENV.fetch("SOCKETS").split
  MAX_LAG_S = 12

  class << self
    # Keeps no connection, since other tests share the server.
    def sql(text)
      writer = PG.connect(ENV.fetch("PRIMARY_URL"))
      writer.exec(text).values.map(&:first)
    ensure
      writer&.close
    end

    def pods = Thread.current[:pods] ||= SOCKETS.map { |path| Redis.new(path: path) }

    def now = Process.clock_gettime(Process::CLOCK_MONOTONIC)

    def wait_until(what, seconds = 60)
      deadline = now + seconds
      sleep(now < deadline ? 0.05 : raise("timed out until #{what}")) until yield
    end

    # Adds one to the row's stock, and waits until both pods have heard of it. They may evict a little later.
    def change(id)
      key = "shop:probe/#{id}"
      pods.each { |pod| wait_until("the probe is cached") { fill(pod, key) } }
      sql("update item set stock = stock + 1 where id = #{id}")
      wait_until("the change arrives") { pods.none? { |pod| pod.exists?(key) } }
    end

    # Waits until both pods' watermarks have passed every commit so far. Row 0 never changes.
    def catch_up
      since = (Time.now.to_f * 1000).ceil
      pods.each do |pod|
        wait_until("the watermark passes") do
          fill(pod, "shop:probe/0") unless pod.exists?("shop:probe/0")
          pod.call("FL.LOOKUP", "READ", since, "-", "shop:probe/0").first in [_, _, _]
        end
      end
    end

    def fill(pod, key)
      pod.call("FL.FILL", key, "", pod.call("FL.LEASE"))
    rescue Redis::CommandError
      false
    end
  end
end
