# frozen_string_literal: true

module Fenceline
  # Says why queries are not cached, once for each reason.
  module Notices
    MAX_REASONS = 64
    @said = {}

    def self.once(reason, message)
      return if @said.key?(reason) || @said.size >= MAX_REASONS

      @said[reason] = true
      logger = (Rails.logger if defined?(Rails.logger)) || ActiveRecord::Base.logger
      text = "Fenceline: queries go to the database: #{message.dup.force_encoding(Encoding::UTF_8).scrub}"
      logger ? logger.warn(text) : warn(text)
      nil
    end
  end
end
