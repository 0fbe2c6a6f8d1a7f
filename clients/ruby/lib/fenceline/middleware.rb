# frozen_string_literal: true

require "json"
require "active_support/message_verifier"
require "rack"
require_relative "scope"

module Fenceline
  # Makes each request a scope, and carries a user's token from one request to the next.
  class Middleware
    COOKIE = "fenceline_token"
    HEADER = "fenceline-token"
    SAFE_METHODS = %w[GET HEAD OPTIONS TRACE].freeze
    REDIRECTS = [301, 302, 303, 307, 308].freeze

    def initialize(app)
      @app = app
    end

    # The scope lasts until the body is closed, since a body may be rendered while it is sent.
    def call(env)
      request = ActionDispatch::Request.new(env)
      scope = open_scope(request)
      status, headers, body = @app.call(env)
      headers = with_token(request, scope, headers) if scope.request == :unsafe || REDIRECTS.include?(status.to_i)
      response = [status, headers, Rack::BodyProxy.new(body) { scope.close }]
    ensure
      scope&.close unless response
    end

    private

    def open_scope(request)
      Scope.open.tap do |scope|
        scope.request = SAFE_METHODS.include?(request.get_header("REQUEST_METHOD")) ? :safe : :unsafe
        scope.accept(verified(request, request.get_header("HTTP_FENCELINE_TOKEN")))
        scope.accept(verified(request, cookie(request)))
      end
    end

    # Cookies that cannot be parsed are for the application to refuse.
    def cookie(request)
      request.cookies[COOKIE] if request.get_header("HTTP_COOKIE")&.include?(COOKIE)
    rescue ArgumentError
      nil
    end

    def verified(request, signed)
      Token.parse(verifier(request).verified(signed)) if signed&.b&.ascii_only?
    end

    def with_token(request, scope, headers)
      return headers unless (token = scope.outgoing_token)

      signed = verifier(request).generate(token.to_s)
      response = Rack::Response::Raw.new(nil, headers.frozen? ? headers.dup : headers)
      response.set_header(HEADER, signed)
      unless signed == cookie(request)
        response.set_cookie(COOKIE, value: signed, path: "/", max_age: Token::LIFE_MS / 1000, httponly: true,
                                    same_site: :lax, secure: request.ssl?)
      end
      response.headers
    end

    def verifier(request)
      @verifier ||= ActiveSupport::MessageVerifier.new(request.key_generator.generate_key("fenceline token"),
                                                       digest: "SHA256", serializer: JSON)
    end
  end
end
