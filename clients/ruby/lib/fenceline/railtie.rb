# frozen_string_literal: true

require_relative "hooks"
require_relative "middleware"

module Fenceline
  # Adds the middleware. An +initializer+ would come too late if only +config.cache_store+ loads the gem.
  class Railtie < Rails::Railtie
    config.before_initialize { |app| app.middleware.insert_after(ActionDispatch::Executor, Middleware) }
  end
end
