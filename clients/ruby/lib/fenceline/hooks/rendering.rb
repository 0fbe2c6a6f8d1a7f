# frozen_string_literal: true

require_relative "../scope"
require_relative "../store/writing"

module Fenceline
  module Hooks
    # Tells which keys are fragments', and when something that belongs to one user is used. Rails has no event for
    # either.
    module Rendering
      # A shorter id could be in a key by chance.
      MIN_SESSION_ID_BYTES = 16

      def self.note_session = Scope.current.add_input(:session)

      # For controllers and mailers. Both the +cache+ helper and cached collections take their keys from here.
      module Fragments
        def combined_fragment_cache_key(key) = Store::Writing.mark_fragment(super)
      end

      # For controllers. Rails 7 may make a token without the session.
      module Forgery
        private

        def form_authenticity_token(...)
          Rendering.note_session
          super(...)
        end
      end

      # For requests. The flash is read from the session only once.
      module Flash
        def flash
          Rendering.note_session
          super
        end
      end

      # For ActionDispatch::Request::Session.
      module Session
        %i[[] []= dig fetch has_key? key? include? keys values to_hash to_h each delete empty?].each do |name|
          define_method(name) do |*arguments, &block|
            Rendering.note_session
            super(*arguments, &block)
          end
        end

        def id
          Rendering.note_session
          super.tap { |id| Scope.entered&.session_id = id.to_s.b if id.to_s.bytesize >= MIN_SESSION_ID_BYTES }
        end
      end

      def self.install(controller)
        controller.prepend(Fragments) if controller.method_defined?(:combined_fragment_cache_key)
        controller.prepend(Forgery) if controller.private_method_defined?(:form_authenticity_token)
        ActionDispatch::Request::Session.prepend(Session)
        ActionDispatch::Flash::RequestMethods.prepend(Flash)
      end
    end
  end
end
