-- Names the ACNS bits of TCP segments over IPv4 and IPv6 in Wireshark and tshark.
--
--   tshark -X lua_script:acns.lua -r capture.pcap -Y 'acns.command == "freeze"'
--
-- Fallback and its echo look like plain ECN on the wire, so the bits are named
-- only on connections known to be ACNS: by their handshake or, if the capture
-- lacks that, from their first CMT bit on.

local acns = Proto("acns", "ACNS")

local SYN, RST, ACK, ECE, CWR = 0x002, 0x004, 0x010, 0x040, 0x080
local TCP_CMT = 0x200
local IPV6_CMT = 0x400 -- IP-CMT's stand-in: IPv6 has no spare flag
local NOT_ECT, CE = 0, 3

local OFFER, ACCEPT, PLAIN_ECN, PLAIN_TCP, REFLECTED = 1, 2, 3, 4, 5
local handshakes = { "offer", "accept", "plain ECN", "plain TCP", "reflected" }
local NORMAL, FREEZE, FALLBACK, WITHDRAW = 1, 2, 3, 4
local commands = { [0] = "none", "normal", "freeze", "fallback" }
local echoes = { "normal", "freeze", "fallback", "withdraw" }

local fields = {
	handshake = ProtoField.uint8("acns.handshake", "Handshake", base.DEC, handshakes),
	ip_cmt = ProtoField.bool("acns.ip_cmt", "IP-CMT"),
	tcp_cmt = ProtoField.bool("acns.tcp_cmt", "TCP-CMT"),
	command = ProtoField.uint8("acns.command", "Command", base.DEC, commands, nil,
		"The routers' answer so far. A request starts out as normal"),
	echo = ProtoField.uint8("acns.echo", "Echo", base.DEC, echoes, nil,
		"The command that the receiver passes back to the sender, or its withdrawal from ACNS"),
	reduced = ProtoField.bool("acns.reduced", "Window reduced"),
}
acns.fields = fields

local tcp_flags, tcp_stream, tcp_len = Field.new("tcp.flags"), Field.new("tcp.stream"), Field.new("tcp.len")
local ip4_ecn, ip6_ecn = Field.new("ip.dsfield.ecn"), Field.new("ipv6.tclass.ecn")
local ip4_cmt = Field.new("ip.flags.rb")
local icmp4, icmp6 = Field.new("icmp"), Field.new("icmpv6")

-- By TCP stream: "offered", "acns", "declined" or "plain". A frame updates it
-- when its fields are first seen, which tshark -2 puts off to the second pass;
-- from then on, named has the frame's answer.
local streams, named

function acns.init()
	streams, named = {}, {}
end

-- Wireshark versions differ in their bit operators; arithmetic works in all.
local function has(word, flag)
	return word % (2 * flag) >= flag
end

local function last(field)
	local all = { field() }
	return all[#all]
end

-- Reads the bits of the innermost IP header and the TCP header after it.
local function read_segment()
	local flags, stream = last(tcp_flags), last(tcp_stream)
	if not flags or not stream or icmp4() or icmp6() then
		return nil -- an ICMP error only quotes a segment
	end
	local length = last(tcp_len)
	local s = {
		stream = stream.value,
		flags = flags.value,
		flags_range = flags.range,
		data = length ~= nil and length.value > 0,
		tcp_cmt = has(flags.value, TCP_CMT),
	}
	local v4, v6 = last(ip4_ecn), last(ip6_ecn)
	if v6 and (not v4 or v6.offset > v4.offset) then
		s.ecn, s.ip_cmt, s.ip_cmt_range = v6.value, has(flags.value, IPV6_CMT), flags.range
	elseif v4 then
		local cmt = last(ip4_cmt)
		s.ecn, s.ip_cmt, s.ip_cmt_range = v4.value, cmt.value, cmt.range
	else
		return nil
	end
	return s
end

-- Returns what a SYN or SYN-ACK says about ACNS, or nil for a plain SYN.
local function handshake(s)
	local ece, cwr = has(s.flags, ECE), has(s.flags, CWR)
	if not has(s.flags, ACK) then
		return ece and cwr and s.tcp_cmt and OFFER or nil
	elseif not ece then
		return PLAIN_TCP
	elseif cwr then
		return REFLECTED
	end
	return s.tcp_cmt and ACCEPT or PLAIN_ECN
end

-- Follows the segment's connection, and reports whether to name its bits.
local function track(s)
	local state = streams[s.stream]
	if not has(s.flags, SYN) then
		if (state == nil or state == "offered") and (s.ip_cmt or s.tcp_cmt) then
			streams[s.stream] = "acns"
		end
		return streams[s.stream] == "acns"
	end
	local said = handshake(s)
	if said == OFFER then
		streams[s.stream] = state == "acns" and state or "offered"
		return true
	end
	if said == ACCEPT then
		streams[s.stream] = "acns"
	elseif state == "offered" or state == "declined" then
		streams[s.stream] = "declined"
	else
		streams[s.stream] = "plain"
	end
	return said ~= nil and streams[s.stream] ~= "plain"
end

local function command(s)
	if s.ecn == CE then
		return s.ip_cmt and FREEZE or FALLBACK
	end
	return s.ip_cmt and s.ecn ~= NOT_ECT and NORMAL or 0
end

local function echo(s)
	if not has(s.flags, ECE) then
		return s.tcp_cmt and WITHDRAW or NORMAL
	end
	return s.tcp_cmt and FREEZE or FALLBACK
end

function acns.dissector(_, pinfo, root)
	local s = read_segment()
	if not s then
		return
	end
	if named[pinfo.number] == nil then
		named[pinfo.number] = track(s)
	end
	if not named[pinfo.number] then
		return
	end

	local tree = root:add(acns, s.flags_range)
	local notes = {}
	tree:add(fields.ip_cmt, s.ip_cmt_range, s.ip_cmt)
	tree:add(fields.tcp_cmt, s.flags_range, s.tcp_cmt)
	if has(s.flags, SYN) then
		tree:add(fields.handshake, s.flags_range, handshake(s))
		notes[1] = handshakes[handshake(s)]
	elseif not has(s.flags, RST) then
		if s.data then
			local c = command(s)
			tree:add(fields.command, s.ip_cmt_range, c)
			tree:add(fields.reduced, s.flags_range, has(s.flags, CWR))
			if c ~= 0 then
				notes[1] = c == NORMAL and "request" or commands[c]
			end
		end
		local e = echo(s)
		tree:add(fields.echo, s.flags_range, e)
		if e ~= NORMAL then
			notes[#notes + 1] = "echo " .. echoes[e]
		end
	end
	if #notes > 0 then
		local text = table.concat(notes, ", ")
		tree:append_text(": " .. text)
		pinfo.cols.info:prepend("[ACNS " .. text .. "] ")
	end
end

register_postdissector(acns)
