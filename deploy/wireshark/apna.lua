-- A Wireshark dissector for APNA, version 1, as docs/wire-format.md gives it.
--
--   tshark -X lua_script:apna.lua -r FILE
--
-- or copy this file to ~/.local/lib/wireshark/plugins/. The fields have the names that
-- `apnactl decode --json` gives them, after "apna.". `apna.aid` and `apna.ephid` match either end.
--
-- If another protocol claims a host's UDP port, set `-o udp.try_heuristic_first:TRUE`.

local apna = Proto("apna", "Accountable and Private Network Architecture")

local VERSION, HEADER, ICMP_HEAD = 1, 72, 8
local ERROR_SIZE = HEADER + ICMP_HEAD + HEADER
local GRE_TYPE, GRE_SIZE = 0x88B5, 4
local ICMP, TIME_EXCEEDED = 5, 0x0B00

local TYPES = { "INIT", "RESP", "DATA", "DATA_OT", "ICMP", "CTRL" }
local LEAST = { 292, 248, 24, 24, ICMP_HEAD, 40 } -- bytes of payload, by type
-- By type and code, as one number.
local ECHOES = { [0x0000] = "echo_reply", [0x0800] = "echo" }
local ERRORS = { [0x0301] = "unreachable", [0x0304] = "too_big", [0x0B00] = "time_exceeded" }

local fields = {}
local function field(make, name, label, ...)
    fields[name] = make("apna." .. name, label, ...)
end
field(ProtoField.uint8, "version", "Version")
field(ProtoField.uint8, "type", "Type", base.DEC, TYPES)
field(ProtoField.string, "type_name", "Type name")
field(ProtoField.uint16, "length", "Length")
field(ProtoField.uint16, "reserved", "Reserved", base.HEX)
field(ProtoField.uint8, "hops", "Hops")
field(ProtoField.uint8, "keysel", "Key selector", base.HEX)
field(ProtoField.uint32, "time", "Time")
field(ProtoField.uint32, "ctr", "Counter")
field(ProtoField.ipv4, "src_aid", "Source AID")
field(ProtoField.ipv4, "dst_aid", "Destination AID")
field(ProtoField.ipv4, "aid", "Source or destination AID")
field(ProtoField.bytes, "src_ephid", "Source EphID")
field(ProtoField.bytes, "dst_ephid", "Destination EphID")
field(ProtoField.bytes, "ephid", "Source or destination EphID")
field(ProtoField.bytes, "mac", "Packet MAC")
field(ProtoField.bytes, "hop_tag", "Hop tag")
field(ProtoField.bytes, "payload", "Payload")
field(ProtoField.bytes, "ephemeral", "Ephemeral key")
field(ProtoField.uint32, "index", "Session index")
field(ProtoField.uint32, "n", "Packet number")
field(ProtoField.bytes, "token", "One-time token")
field(ProtoField.bytes, "nonce", "Nonce")
field(ProtoField.uint8, "icmp_type", "ICMP type")
field(ProtoField.uint8, "icmp_code", "ICMP code")
field(ProtoField.string, "icmp_meaning", "ICMP meaning")
field(ProtoField.uint32, "icmp_parameter", "ICMP parameter")
field(ProtoField.ipv4, "icmp_router", "Transit router")
field(ProtoField.ipv6, "icmp_router6", "Transit router")
field(ProtoField.ipv4, "quoted_src_aid", "Quoted source AID")
field(ProtoField.ipv4, "quoted_dst_aid", "Quoted destination AID")
field(ProtoField.bytes, "quoted_src_ephid", "Quoted source EphID")
field(ProtoField.bytes, "quoted_dst_ephid", "Quoted destination EphID")
apna.fields = fields

local CUT_OFF =
    ProtoExpert.new("apna.cut_off", "Cut off", expert.group.UNDECODED, expert.severity.WARN)
local MALFORMED =
    ProtoExpert.new("apna.malformed", "Malformed", expert.group.MALFORMED, expert.severity.ERROR)
apna.experts = { CUT_OFF, MALFORMED }

-- Each field's name, offset and size.
local HEADER_FIELDS = {
    { "type", 1, 1 }, { "length", 2, 2 }, { "reserved", 4, 2 }, { "hops", 6, 1 },
    { "keysel", 7, 1 }, { "time", 8, 4 }, { "ctr", 12, 4 },
    { "src_aid", 16, 4 }, { "dst_aid", 20, 4 }, { "src_ephid", 24, 16 }, { "dst_ephid", 40, 16 },
    { "mac", 56, 8 }, { "hop_tag", 64, 8 },
}
local EITHER_END = { { "aid", 16, 4 }, { "aid", 20, 4 }, { "ephid", 24, 16 }, { "ephid", 40, 16 } }
local PAYLOADS = {
    { { "ephemeral", 0, 32 } },
    { { "index", 0, 4 }, { "ephemeral", 4, 32 } },
    { { "index", 0, 4 }, { "n", 4, 4 } },
    { { "token", 0, 8 } },
    { { "icmp_type", 0, 1 }, { "icmp_code", 1, 1 }, { "icmp_parameter", 4, 4 } },
    { { "nonce", 0, 12 } },
}
local ROUTER = { { "icmp_router", 4, 4 } }
local ROUTER6 = { { "icmp_router6", ICMP_HEAD + 56, 16 } }
local QUOTE = {
    { "quoted_src_aid", 16, 4 }, { "quoted_dst_aid", 20, 4 },
    { "quoted_src_ephid", 24, 16 }, { "quoted_dst_ephid", 40, 16 },
}

-- Nil for what was not captured, since reading that would be a Lua error.
local function number(tvb, at, size)
    return at + size <= tvb:len() and tvb(at, size):uint() or nil
end

local function add(tree, tvb, start, layout, hidden)
    for _, entry in ipairs(layout) do
        local name, at, size = entry[1], start + entry[2], entry[3]
        if at + size <= tvb:len() then
            local item = tree:add(fields[name], tvb(at, size))
            if hidden then item:set_hidden() end
        end
    end
end

local function icmp_meaning(tvb)
    return number(tvb, 1, 1) == ICMP and number(tvb, HEADER, 2) or nil
end

-- Adds the fields of version 1, and returns the text for the Info column.
local function add_fields(tree, tvb)
    local kind, meaning = number(tvb, 1, 1), icmp_meaning(tvb)
    if not kind then return "APNA" end
    local info = TYPES[kind] or ("Type " .. kind)
    add(tree, tvb, 0, HEADER_FIELDS)
    add(tree, tvb, 0, EITHER_END, true)
    tree:add(fields.type_name, tvb(1, 1), TYPES[kind] or "unknown"):set_hidden()
    if tvb:len() >= 56 then
        info = string.format("%s %s/%s > %s/%s", info,
            tostring(tvb(16, 4):ipv4()), tvb(24, 4):bytes():tohex(true),
            tostring(tvb(20, 4):ipv4()), tvb(40, 4):bytes():tohex(true))
    end
    if tvb:len() <= HEADER then return info end

    tree:add(fields.payload, tvb(HEADER, tvb:len() - HEADER))
    add(tree, tvb, HEADER, PAYLOADS[kind] or {})
    if meaning then
        local text = ECHOES[meaning] or ERRORS[meaning] or "unknown"
        tree:add(fields.icmp_meaning, tvb(HEADER, 2), text):set_generated()
        if meaning == TIME_EXCEEDED then
            add(tree, tvb, HEADER, number(tvb, HEADER + 4, 4) == 0 and ROUTER6 or ROUTER)
        end
        if ERRORS[meaning] then add(tree, tvb, HEADER + ICMP_HEAD, QUOTE) end
        return info .. " " .. text
    end
    for _, entry in ipairs(PAYLOADS[kind] or {}) do
        local value = entry[3] == 4 and number(tvb, HEADER + entry[2], 4)
        if value then info = string.format("%s %s=%.0f", info, entry[1], value) end
    end
    return info
end

local function check_sizes(tvb, malformed)
    local size, kind, length = tvb:reported_len(), number(tvb, 1, 1), number(tvb, 2, 2)
    if size < HEADER then return malformed("%d bytes are too few for a header", size) end
    if not length then return end
    if length ~= size then
        malformed("the packet has %d bytes but its header says %d", size, length)
    end
    local meaning, payload, least = icmp_meaning(tvb), size - HEADER, LEAST[kind] or 0
    if ERRORS[meaning] and size ~= ERROR_SIZE then
        malformed("the ICMP error does not quote one header")
    elseif ECHOES[meaning] and size < ERROR_SIZE then
        malformed("the echo has under %d bytes of data", HEADER)
    elseif payload < least then
        malformed("%s needs %d bytes of payload and has %d", TYPES[kind], least, payload)
    end
end

function apna.dissector(tvb, pinfo, root)
    local tree = root:add(apna, tvb(0, tvb:len()))
    local is_cut, is_malformed = false, false
    local function cut_off(...)
        tree:add_proto_expert_info(CUT_OFF, "cut off: " .. string.format(...))
        is_cut = true
    end
    local function malformed(...)
        tree:add_proto_expert_info(MALFORMED, "malformed: " .. string.format(...))
        is_malformed = true
    end

    local version, info = number(tvb, 0, 1), "APNA"
    add(tree, tvb, 0, { { "version", 0, 1 } })
    if tvb:len() < tvb:reported_len() then
        cut_off("%d of %d bytes were captured", tvb:len(), tvb:reported_len())
    end
    if pinfo.fragmented then
        cut_off("this is the first IPv%d fragment", tostring(pinfo.net_src):find(":") and 6 or 4)
    end
    if version and version ~= VERSION then -- another version may have another layout
        malformed("version %d is unknown", version)
    else
        info = add_fields(tree, tvb)
        if (number(tvb, 4, 2) or 0) ~= 0 then malformed("the reserved bytes are not zero") end
        -- Neither a fragment nor the quote in an ICMP error tells the size of the whole.
        if not (pinfo.fragmented or pinfo.in_error_pkt) then check_sizes(tvb, malformed) end
    end

    tree:append_text(", " .. info)
    pinfo.cols.protocol = "APNA"
    pinfo.cols.info = info .. (is_cut and " [cut off]" or "")
        .. (is_malformed and " [malformed]" or "")
    return tvb:len()
end

-- Wireshark 4.0 does not offer its GRE dissector by name.
local gre = DissectorTable.get("ip.proto"):get_dissector(47)
DissectorTable.get("gre.proto"):add(GRE_TYPE, apna)

-- Wireshark itself takes port 4754 for GRE. UDP to a host goes to a port of the host's choice.
apna:register_heuristic("udp", function(tvb, pinfo, root)
    if number(tvb, 0, GRE_SIZE) ~= GRE_TYPE then return false end
    gre:call(tvb, pinfo, root)
    return true
end)
