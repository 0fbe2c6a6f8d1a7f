# frozen_string_literal: true

require_relative "hooks"
require_relative "middleware"
require_relative "queries"

module Fenceline
  # Adds <tt>config.fenceline</tt> and the middleware. An +initializer+ would come too late if only +config.cache_store+
  # loads the gem.
  class Railtie < Rails::Railtie
    config.fenceline = Queries::Settings.new
    config.before_initialize { |app| app.middleware.insert_after(ActionDispatch::Executor, Middleware) }
  end
end
