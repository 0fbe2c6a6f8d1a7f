# frozen_string_literal: true

require_relative "../errors"

module Fenceline
  module Store
    # The keys of ActionDispatch::Session::CacheStore. They are state that no database has, so a failure is raised: as a
    # miss it would sign the user out, or lose a save.
    module Sessions
      PREFIX = "_session_id:"

      private

      def session_name?(name) = name.is_a?(String) && name.getbyte(0) == PREFIX.ord && name.b.start_with?(PREFIX)

      def session_key?(key, options) = key.include?(PREFIX) && key.start_with?(namespace_key(PREFIX, options).b)

      # With a tier a session can be read while the sidecar is stale, so STALE means that there is none.
      def read_sessions(keys)
        @sidecar.call("FL.READ", *keys).map do |reply|
          raise Refused, reply.message if reply.is_a?(Exception) && !reply.message.start_with?("STALE")

          reply if reply.is_a?(String)
        end
      end

      # Rails drops the save of a session that no longer exists. A read also misses if the tier is down, but a count
      # then fails.
      def confirm_no_session(name, options)
        @sidecar.call("FL.COUNT", normalize_key(name, merged_options(options)), 0, "XX")
        false
      end

      def save_session(key, payload, ttl)
        if @sidecar.call("FL.DESCRIBE", key).last == "pod"
          raise Error, "sessions in the cache would be lost between pods; give Fenceline a shared tier, " \
                       "or use `config.session_store :cookie_store`"
        end

        @sidecar.call("FL.WRITE", key, payload, *ttl, "KEEP") == "OK"
      end

      def delete_session(key) = @sidecar.call("FL.REMOVE", key) == 1
    end
  end
end
