AllCops:
  TargetRubyVersion: 3.0
  NewCops: enable
  SuggestExtensions: false
Style/StringLiterals:
  EnforcedStyle: double_quotes
Style/StringLiteralsInInterpolation:
  EnforcedStyle: double_quotes
Metrics/MethodLength:
  Max: 16
Metrics/AbcSize:
  Max: 24
  Exclude: ["**/test/*", "integration-tests/**/*"]
Metrics/CyclomaticComplexity:
  Max: 10
Metrics/PerceivedComplexity:
  Max: 10
Metrics/ModuleLength:
  Max: 130
Metrics/ClassLength:
  Max: 130
Metrics/ParameterLists:
  CountKeywordArgs: false
# It takes a cache's `fetch` for a hash's.
Style/RedundantFetchBlock:
  Enabled: false
# It crashes on Proc#ruby2_keywords.
Lint/UselessRuby2Keywords:
  Enabled: false
