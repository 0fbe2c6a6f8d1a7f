# frozen_string_literal: true

# Ordinary uses of the cache. With `?change`, the row changes at the worst moment.
module Actions
  def item = Item.cached_stock(id)

  def hit = cached.fetch(["item", id]) { @loaded = Item.stock(id) }.then { !@loaded }

  def rollback
    Item.transaction do
      Item.where(id: id).update_all(stock: -1)
      @seen = [item, item, cached.write(["item", id], -1) && item]
      raise ActiveRecord::Rollback
    end
    [*@seen, item].join(" ")
  end

  def after_rollback
    row = Item.find(id)
    Item.transaction do
      Item.transaction(requires_new: true) { row.update!(stock: -1) && raise(ActiveRecord::Rollback) }
    end
    cached.write(["item", id], cached.fetch(["item", id]) { row.stock })
  end

  def read_then_write
    cached.read(["item", id]) || Item.stock(id).tap { |stock| change && cached.write(["item", id], stock) }
  end

  def read_then_write_hits
    cached.read(["unruled", id]) ? true : cached.write(["unruled", id], Item.stock(id)) && false
  end

  def query_cache = Item.find(id) && change && item

  def nested = cached.fetch(["outer", id]) { item }

  def nested_after_local_hit = item && nested

  def nested_in_thread = cached.fetch(["outer", id]) { Thread.new { Shop.executor.wrap { item } }.value }

  def nested_in_fiber = cached.fetch(["outer", id]) { Fiber.new { item }.resume }

  def nested_in_enumerator = cached.fetch(["outer", id]) { Enumerator.new { |out| out << item }.next }

  def nested_in_pool = cached.fetch(["outer", id]) { Concurrent::Future.execute { Shop.executor.wrap { item } }.value! }

  def nested_in_client = Fenceline::Client.new.get_or_load(:"shop:outer/#{id}") { item.to_s }

  def replica = cached.fetch(["item", id]) { ReplicaItem.find(id).stock }

  def fragment
    @item = Item.find(id)
    Fenceline.depends_on("shop:item/#{id}") if params[:declare]
    change && render(inline: "<% cache @item do %><%= @item.stock %><% end %>")
  end

  def fragment_hits
    render inline: "<% cache [:hits, id] do %><% Fenceline.depends_on(%(shop:item/\#{id})) %><%= rand %><% end %>"
  end

  def collection = render(partial: "items/item", collection: Item.where(id: [id, id + 1]).order(:id), cached: true)

  def sign_in = session[:name] = params[:name]

  def name = session[:name]

  def greeting = render(inline: "<% cache [:page, id] do cache [:name, id] do %><%= session[:name] %><% end end %>")

  def own_greeting = render(inline: "<% cache [session.id, id] do %><%= session[:name] %> <%= rand %><% end %>")

  def form = render(inline: "<% cache [:form, id] do %><%= form_authenticity_token %><% end %>")

  def visit = session[:visits] = session[:visits].to_i + 1

  def restock = Item.restock(id) && redirect_to("/item/#{id}")

  def own_write = [item, Item.restock(id) && item].join(" ")

  def enqueue = Item.transaction { Item.restock(id) && StockJob.new(id).serialize.to_json }

  def perform = Thread.new { ActiveJob::Base.execute(JSON.parse(params[:job])) }.value

  def limited = "ok"

  def lock = cached.write(["lock", id], 1, unless_exist: true, expires_in: 60)

  def count = cached.increment(["count", id], 1, expires_in: 60)

  def throttle = [*cached.read(["history", id]), 1].tap { |history| cached.write(["history", id], history) }.size

  def issue_code = cached.read(["code", id]) || (Item.find(id) && cached.write(["code", id], "1234"))

  def redeem_code = cached.read(["code", id]).tap { cached.delete(["code", id]) }

  private

  def change = !params[:change] || World.change(id) || true
end
