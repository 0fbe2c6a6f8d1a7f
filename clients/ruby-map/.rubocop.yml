inherit_from: ../../.rubocop.yml
AllCops:
  TargetRubyVersion: 3.1
