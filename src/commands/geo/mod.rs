//! Places on Earth, kept in sorted sets.

mod search;

use smallvec::SmallVec;

use super::prelude::*;
use super::sorted_set::{Conditions, add_all};
use crate::types::geo::Point;
use crate::types::sorted_set::SortedSet;

fn parse_point(args: &mut Args) -> Result<Point, Error> {
    let (longitude, latitude): (f64, f64) = args.parse()?;
    Point::new(longitude, latitude)
        .ok_or_else(|| format!("ERR invalid longitude,latitude pair {longitude:.6},{latitude:.6}").into())
}

/// A unit of length, as so many metres.
fn parse_unit_m(args: &mut Args) -> Result<f64, Error> {
    match args.parse::<Keyword>()?.as_str() {
        "M" => Ok(1.0),
        "KM" => Ok(1000.0),
        "FT" => Ok(0.3048),
        "MI" => Ok(1609.34),
        _ => Err(Error::new("ERR unsupported unit provided. please use M, KM, FT, MI")),
    }
}

fn locate(set: &SortedSet<impl Holder>, member: &[u8]) -> Option<Point> {
    set.score(member).map(Point::from_score)
}

fn reply_point(reply: &mut Replies, point: Point) {
    reply.array(2);
    reply.double(point.longitude);
    reply.double(point.latitude);
}

/// A distance is a string with four decimal places, in either protocol.
fn reply_distance(reply: &mut Replies, distance: f64) {
    let scaled = (distance * 10_000.0).round_ties_even() as u64;
    let mut text = SmallVec::<[u8; 24]>::from_slice(itoa::Buffer::new().format(scaled / 10_000).as_bytes());
    text.push(b'.');
    text.extend([1000, 100, 10, 1].map(|place| b'0' + (scaled / place % 10) as u8));
    reply.bulk(text);
}

command! {
    /// Adds places to a sorted set, or moves them.
    "GEOADD key [NX | XX] [CH] longitude latitude member [longitude latitude member ...]", group = Geo, arity = -5,
    flags = [Write, DenyOom], keys = [key_at(1, UPDATE)], run = geoadd
}

fn geoadd(call: &mut Call) -> Outcome {
    let key: Key = call.args.parse()?;
    let mut conditions = Conditions::default();
    while let Some(word) = call.args.peek() {
        match Keyword::new(word).as_str() {
            "NX" => conditions.only_new = true,
            "XX" => conditions.only_old = true,
            "CH" => conditions.counts_changes = true,
            _ => break,
        }
        call.args.next();
    }
    if call.args.is_done() || !call.args.len().is_multiple_of(3) || (conditions.only_new && conditions.only_old) {
        return Err(Error::SYNTAX);
    }
    let mut items = Vec::with_capacity(call.args.len() / 3);
    while !call.args.is_done() {
        let score = parse_point(&mut call.args)?.score();
        items.push((call.args.parse()?, score));
    }
    add_all(call, key, &items, conditions)
}

command! {
    /// Returns the longitude and latitude of members.
    "GEOPOS key [member ...]", group = Geo, arity = -2, flags = [ReadOnly], keys = [key_at(1, READ)],
    run = |call| describe(call, reply_point, Replies::null_array)
}

command! {
    /// Returns the standard geohashes of members.
    "GEOHASH key [member ...]", group = Geo, arity = -2, flags = [ReadOnly], keys = [key_at(1, READ)],
    run = |call| describe(call, |reply, point| reply.bulk(point.geohash()), Replies::null)
}

fn describe(call: &mut Call, present: fn(&mut Replies, Point), absent: fn(&mut Replies)) -> Outcome {
    let set = call.keys.read::<SortedSet>(call.args.parse()?)?;
    call.reply.array(call.args.len());
    for member in call.args {
        match set.as_ref().and_then(|set| locate(set, member)) {
            Some(point) => present(call.reply, point),
            None => absent(call.reply),
        }
    }
    Ok(())
}

command! {
    /// Returns the distance between two members.
    "GEODIST key member1 member2 [M | KM | FT | MI]", group = Geo, arity = -4, flags = [ReadOnly],
    keys = [key_at(1, READ)], run = geodist
}

fn geodist(call: &mut Call) -> Outcome {
    let (key, from, to): (Key, &[u8], &[u8]) = call.args.parse()?;
    let unit_m = if call.args.len() == 1 { parse_unit_m(&mut call.args)? } else { 1.0 };
    call.args.end()?;
    match call.keys.read::<SortedSet>(key)?.and_then(|set| locate(&set, from).zip(locate(&set, to))) {
        Some((from, to)) => reply_distance(call.reply, from.distance_m(to) / unit_m),
        None => call.reply.null(),
    }
    Ok(())
}
