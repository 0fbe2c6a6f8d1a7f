# frozen_string_literal: true

require "active_support"
require "active_support/executor"
require "active_support/notifications"
require "concurrent"
require_relative "hooks/database"
require_relative "hooks/jobs"
require_relative "hooks/rendering"

module Fenceline
  # Keeps scopes for whichever parts of Rails the program loads. None of this needs a Rails application.
  module Hooks
    # Makes each run of an executor a scope. A thread that a request started stays in the request's.
    module Executor
      def self.run = (Scope.open unless Scope.entered)

      def self.complete(scope) = scope&.close
    end

    # A task in one of concurrent-ruby's pools belongs to the code that posted it, not to whoever started the thread.
    module Pools
      def post(*arguments, &task) = super(*arguments, &Context.carry(task))
    end

    ActiveSupport::Executor.register_hook(Executor, outer: true)
    SUBSCRIBER = ActiveSupport::Notifications.subscribe("sql.active_record", Database)
    Concurrent::ThreadPoolExecutor.prepend(Pools)
    ActiveSupport.on_load(:active_record) { Database.adopt_open_transactions }
    ActiveSupport.on_load(:active_job) { prepend Jobs }
    ActiveSupport.on_load(:action_controller) { Rendering.install(self) }
    ActiveSupport.on_load(:action_mailer) { prepend Rendering::Fragments }
  end
end
