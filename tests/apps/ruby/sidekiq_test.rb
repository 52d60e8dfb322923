# frozen_string_literal: true

require 'minitest/autorun'
require 'sidekiq/api'
require_relative 'jobs'

worker = spawn('sidekiq', '-r', File.join(__dir__, 'jobs.rb'), '-c', '4', '-q', 'default', '-q', 'fragile')
Minitest.after_run do
  Process.kill('TERM', worker)
  Process.wait(worker)
end

# Drives a real Sidekiq process.
class SidekiqTest < Minitest::Test
  def wait_until
    deadline = Time.now + 60
    until yield
      flunk 'gave up waiting' if Time.now > deadline
      sleep 0.02
    end
  end

  def runs(name)
    Sidekiq.redis { |redis| redis.lrange("ran:#{name}", 0, -1) }.map(&:to_f)
  end

  # Sidekiq waits a quarter of a minute or more before a retry. This brings each forward, for its poller to find.
  def hurry_retries
    Sidekiq.redis { |redis| redis.zrange('retry', 0, -1).each { |job| redis.zadd('retry', 0, job, xx: true) } }
  end

  def test_each_job_runs_once
    names = Array.new(200) { |index| "bulk#{index}" }
    Sidekiq::Client.push_bulk('class' => Record, 'args' => names.zip)
    wait_until { names.all? { |name| runs(name).any? } }
    assert_equal [1], names.map { |name| runs(name).size }.uniq
  end

  def test_a_scheduled_job_waits
    due = Time.now + 1
    Record.perform_at(due, 'late')
    wait_until { runs('late').any? }
    assert_operator runs('late').first, :>=, due.to_f
  end

  def test_a_job_is_retried_until_it_succeeds_or_dies
    FailAtFirst.perform_async('lucky', 2)
    doomed = FailAtFirst.perform_async('doomed', 3)
    wait_until { hurry_retries && runs('lucky').any? && Sidekiq::DeadSet.new.any? }
    assert_equal [doomed], Sidekiq::DeadSet.new.map(&:jid)
    assert_equal(%w[3 3], Sidekiq.redis { |redis| redis.mget('tries:lucky', 'tries:doomed') })
  end

  def test_the_process_reports_itself
    wait_until { Sidekiq::Stats.new.processes_size == 1 }
    assert_equal([4], Sidekiq::ProcessSet.new.map { |process| process['concurrency'] })
  end
end
