# frozen_string_literal: true

require "json"
require "active_support/message_verifier"
require "rack"
require_relative "query_link"
require_relative "route"
require_relative "scope"

module Fenceline
  # Makes each request a scope, and carries a user's token from one request to the next.
  class Middleware
    COOKIE = "fenceline_token"
    HEADER = "fenceline-token"
    SAFE_METHODS = %w[GET HEAD OPTIONS TRACE].freeze
    CACHED_METHODS = %w[GET HEAD].freeze
    REDIRECTS = [301, 302, 303, 307, 308].freeze

    def initialize(app)
      @app = app
    end

    # The scope lasts until the body is closed, since a body may be rendered while it is sent.
    def call(env)
      request = ActionDispatch::Request.new(env)
      scope = open_scope(request)
      status, headers, body = @app.call(env)
      headers = with_token(request, scope, headers) if token_leaves?(scope, status, headers)
      response = [status, headers, Rack::BodyProxy.new(body) { close(scope) }]
    ensure
      close(scope) if scope && !response
    end

    private

    def open_scope(request)
      method = request.get_header("REQUEST_METHOD")
      Scope.open.tap do |scope|
        scope.request = SAFE_METHODS.include?(method) ? :safe : :unsafe
        scope.queries.route = Route.new(request.env) if QueryLink.current && CACHED_METHODS.include?(method)
        accept(scope, request, request.get_header("HTTP_FENCELINE_TOKEN"))
        accept(scope, request, cookie(request))
      end
    end

    def close(scope)
      scope.queries.teach_route
    ensure
      scope.close
    end

    # With queries on, the user's next page could lack what a GET wrote. But an answer for shared caches gets no cookie.
    def token_leaves?(scope, status, headers)
      wrote = scope.queries.teach_route
      return true if scope.request == :unsafe || REDIRECTS.include?(status.to_i)

      wrote && !(headers["Cache-Control"] || headers["cache-control"]).to_s.match?(/\b(?:public|s-maxage)\b/)
    end

    # Cookies that cannot be parsed are for the application to refuse.
    def cookie(request)
      request.cookies[COOKIE] if request.get_header("HTTP_COOKIE")&.include?(COOKIE)
    rescue ArgumentError
      nil
    end

    def accept(scope, request, signed)
      text = verifier(request).verified(signed) if signed&.b&.ascii_only?
      text.split.each { |token| scope.accept(Token.parse(token)) } if text.is_a?(String)
    end

    def with_token(request, scope, headers)
      return headers if (tokens = scope.outgoing_tokens).empty?

      signed = verifier(request).generate(tokens.join(" "))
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
