# frozen_string_literal: true

require 'sidekiq'

Sidekiq.configure_client { |config| config.redis = { url: ENV.fetch('REDIS_URL') } }

# Sidekiq then looks for jobs that are due several times a second.
Sidekiq.options[:poll_interval_average] = 0.2

# Notes when it ran.
class Record
  include Sidekiq::Worker

  def perform(name)
    Sidekiq.redis { |redis| redis.rpush("ran:#{name}", Time.now.to_f) }
  end
end

# Fails so many times, and is tried three times at most.
class FailAtFirst
  include Sidekiq::Worker
  sidekiq_options retry: 2, queue: 'fragile'

  def perform(name, failures)
    raise 'not yet' if Sidekiq.redis { |redis| redis.incr("tries:#{name}") } <= failures

    Record.perform_async(name)
  end
end
